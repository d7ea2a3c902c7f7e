"""A Sparkplug B 3.0 edge node, with store and forward."""
