from ied.cli import main

main()
