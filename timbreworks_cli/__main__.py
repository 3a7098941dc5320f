from timbreworks_cli.main import main

main()
