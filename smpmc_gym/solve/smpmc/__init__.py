"""The paper's method: Z3 searches policies, with the model checker as its theory solver."""
