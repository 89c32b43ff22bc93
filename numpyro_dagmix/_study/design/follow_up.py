# TEMPORARY, until the other files import the new path
from numpyro_dagmix._queries.roles.follow_up import *  # noqa: F403
