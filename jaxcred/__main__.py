from jaxcred.cli import main

main()
