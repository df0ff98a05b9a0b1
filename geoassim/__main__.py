from geoassim.cli import main

main()
