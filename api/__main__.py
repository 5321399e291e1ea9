from slantrt.cli.main import main

main()
