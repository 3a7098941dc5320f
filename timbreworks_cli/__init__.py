"""The `timbreworks` command. Commands parse, call and print; heavy imports happen inside them."""
