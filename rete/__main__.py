from rete.cli.start import main

main()
