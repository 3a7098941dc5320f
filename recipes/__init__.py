"""How the weights that ship with Timbreworks were trained."""
