from ensemble.cli.command import main

if __name__ == "__main__":
    main()
