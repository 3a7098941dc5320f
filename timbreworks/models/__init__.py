"""Plain `nn.Module`s. They know nothing of Lightning, settings files or run folders."""
