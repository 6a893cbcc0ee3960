"""``python -m whl_dask`` is ``whl-dask``."""

from whl_dask.cli import main

if __name__ == "__main__":
    main(prog_name="whl-dask")
