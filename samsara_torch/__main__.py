import gc

from samsara_torch.entry.cli import main

if __name__ == "__main__":
    try:
        main()
    finally:
        gc.freeze()  # or leaving would begin by taking the figures apart, object by object
