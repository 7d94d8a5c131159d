from imisjax.cli import main

main()
