from ssfilter.cli.main import main

main()
