from jaxmfenkf.cli import main

main()
