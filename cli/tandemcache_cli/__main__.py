from tandemcache_cli.main import main

main(prog_name="tandemcache")
