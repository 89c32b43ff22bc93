"""`python -m numpyro_dagmix` is the `dagmix` command."""

from numpyro_dagmix._app import main

if __name__ == "__main__":
    raise SystemExit(main())
