"""The simulator and the training that make the network's weights. It is not installed."""
