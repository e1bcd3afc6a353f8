from rete.cli.commands import main

main()
