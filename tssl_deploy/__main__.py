"""``python -m tssl_deploy``, which is how ``torchrun`` starts it."""

from tssl_deploy.cli import main

if __name__ == "__main__":
    main()
