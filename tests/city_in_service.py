"""A city in service: three sensors go on after a survey of four weeks."""

import numpy as np
import pandas as pd
from helpers import QUICK

import vipfast

WEEK, SENSORS, OTHERS = 168, ["s0", "s1", "s2"], ["s3", "s4", "s5", "s6"]
SURVEY, NOW = 4 * WEEK, 12 * WEEK
SETTINGS = QUICK | {"final_epochs": 4}


def known(city, rows=NOW):
    frame = city[:rows].copy()
    frame.loc[frame.index[SURVEY:], OTHERS] = np.nan
    return frame


def updated(model, frame):
    return model.update(vipfast.read(frame), progress=False)


def levels(model):
    """Each location's mean over its usual week."""
    return pd.Series(model._model.profile(np.arange(WEEK), np.s_[:]).mean(0), model.locations)
