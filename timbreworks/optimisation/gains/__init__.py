"""The default transfer: the content is played again with the style's sounds, and band gains are optimised."""
