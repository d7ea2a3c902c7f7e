"""The hardware that both simulators are made of."""
