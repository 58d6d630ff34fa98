from tallywire.cli import main

main()
