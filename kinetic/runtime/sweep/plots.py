"""The views of a sweep. They know no model: they draw its summary and its datasets, whatever those are."""

from kinetic.runtime.figures import Plots
from kinetic.runtime.sweep.dataset_plots import fields, fields_movie, series
from kinetic.runtime.sweep.summary_plots import payoff, summary, summary_map

PLOTS = Plots(
    stills={"summary": summary, "map": summary_map, "payoff": payoff, "series": series, "fields": fields},
    movies={"fields": fields_movie},
)
