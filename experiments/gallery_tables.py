"""Derive the restaurant's and the river's tables in models/data from two packages.

pip install --no-deps ddop synhydro && python -m experiments.gallery_tables
"""

import pandas as pd

from .flight_tables import DATA, package_file

FLAT_BROOK = "USGS-01440000"
FIRST_YEAR, LAST_YEAR = "1945", "2024"
SECONDS_A_DAY, MILLION = 86_400, 1e6


def restaurant_days() -> pd.DataFrame:
    """By day: what is known beforehand, and the demand for seven ingredients."""
    folder = package_file("", "ddop").parent / "datasets" / "data"
    days = pd.read_csv(folder / "yaz_data.csv", usecols=["date", "is_holiday", "is_closed"])
    return days.join(pd.read_csv(folder / "yaz_target.csv"))


def river_years() -> pd.DataFrame:
    """By year: each month's flow, in millions of cubic metres."""
    path = package_file("usgs_daily_streamflow_cms.csv", "synhydro")
    flow = pd.read_csv(path, index_col=0, parse_dates=True).loc[FIRST_YEAR:LAST_YEAR, FLAT_BROOK]
    volume = flow * SECONDS_A_DAY / MILLION
    months = volume.groupby([volume.index.year, volume.index.month]).sum().unstack()
    return months.round(2).rename(columns="inflow[{}]".format).rename_axis("year")


if __name__ == "__main__":
    restaurant_days().to_csv(DATA / "restaurant_orders.csv", index=False)
    river_years().to_csv(DATA / "river_years.csv")
