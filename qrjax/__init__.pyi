# The public names. `__init__.py` reads this file, and so do type checkers.
from .chain.state import Links as Links
from .env.env import Env as Env
from .env.policy_step import step as step
from .errors import InputError as InputError
from .exact.key_rate import key_rate as key_rate
from .physics.objectives import Means as Means
from .physics.objectives import Objective as Objective
from .physics.objectives import bb84 as bb84
from .physics.objectives import bb84_binned as bb84_binned
from .physics.objectives import six_state as six_state
from .physics.pytree import Hardware as Hardware
from .policies.base import Policy as Policy
from .policies.baselines import Cutoff as Cutoff
from .policies.thresholds import Thresholds as Thresholds
from .proposal.page import report as report
from .runs.policy_file import load_policy as load_policy
from .runs.policy_file import save_policy as save_policy
from .study.learning import learn as learn
from .study.library import best_cutoff as best_cutoff
from .study.library import best_protocol as best_protocol
from .study.library import compare as compare
from .study.library import habits as habits
from .study.library import requirements as requirements
from .study.library import sensitivities as sensitivities
from .study.placing.search import best_layouts as best_layouts
from .study.scoring.one_policy import exact_rate as exact_rate
from .study.scoring.one_policy import sampled_rate as sampled_rate
from .study.scoring.open_keys import best_bright_state as best_bright_state
from .study.scoring.optimum import solve_optimum as solve_optimum

__version__: str
