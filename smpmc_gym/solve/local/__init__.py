"""Local searches, which find good policies early and prove nothing."""
