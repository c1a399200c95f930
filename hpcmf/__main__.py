from hpcmf.cli import main

main()
