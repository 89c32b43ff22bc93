# TEMPORARY, until the other files import the new path
from numpyro_dagmix._queries.roles.meanings import *  # noqa: F403
