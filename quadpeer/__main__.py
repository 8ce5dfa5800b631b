from quadpeer.cli import main

main()
