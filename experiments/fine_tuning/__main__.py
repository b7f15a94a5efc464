from experiments.fine_tuning.compare import main

if __name__ == "__main__":
    main()
