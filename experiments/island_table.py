"""Derive models/data/island_days.csv from a typical weather year in the package pvlib.

pip install --no-deps pvlib && python -m experiments.island_table
"""

import numpy as np
import pandas as pd

from .flight_tables import DATA, package_file

HUB_FACTOR = 5 ** (1 / 7)  # The wind at 50 m over that at 10 m, by the usual power law.
CUT_IN, RATED, CUT_OUT = 3.0, 12.0, 25.0  # In m/s.
FULL_SUN = 1_000.0  # In W/m2.
HEATING_BELOW, HEATING_MW = 15.0, 0.12  # In degrees Celsius, and for each degree.


def main() -> None:
    weather = pd.read_csv(package_file("703165TY.csv", "pvlib"), skiprows=1)
    speed, hour = HUB_FACTOR * weather["Wspd (m/s)"], np.arange(len(weather)) % 24
    wind = ((speed**3 - CUT_IN**3) / (RATED**3 - CUT_IN**3)).clip(0, 1).where(speed < CUT_OUT, 0)
    activity = 0.8 * np.exp(-((hour - 9) ** 2) / 12) + 1.3 * np.exp(-((hour - 18) ** 2) / 10)
    heating = HEATING_MW * (HEATING_BELOW - weather["Dry-bulb (C)"]).clip(lower=0)
    series = {
        "wind": wind.round(2),
        "sun": (weather["GHI (W/m^2)"] / FULL_SUN).round(2),
        "load": (3 + activity + heating).round(2),
    }
    columns = {
        f"{name}[{h}]": values.to_numpy()[h::24]
        for name, values in series.items()
        for h in range(24)
    }
    pd.DataFrame(columns).to_csv(DATA / "island_days.csv", index=False, float_format="%g")


if __name__ == "__main__":
    main()
