"""One small tree for a lake whose slipperiness is not known, with its proof and its rollouts."""

import smpmc_gym as sg


def main() -> None:
    family = sg.EnvFamily("FrozenLake-v1", vary={"success_rate": [1 / 3, 0.5, 0.75]})
    policy = sg.synthesize(family, max_nodes=7)
    print(policy)
    proved = policy.certificate
    print(f"\nIn its worst variant, {proved.worst_variant}, it is worth {proved.value:.6f}.")
    print(f"Best of its size: {proved.optimal}. No smaller tree is as good: {proved.minimal}.\n")
    print(sg.evaluate(policy, family, episodes=1000, seed=0))


if __name__ == "__main__":
    main()
