"""Lower bounds on the drop rate of any network, with or without a budget on its mean ΣQ."""
