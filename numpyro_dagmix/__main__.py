"""`python -m numpyro_dagmix` is the `dagmix` command."""

from numpyro_dagmix._cli import main

if __name__ == "__main__":
    raise SystemExit(main())
