"""The network on a CPU: compiled kernels, their gradients, and a forward pass without torch."""
