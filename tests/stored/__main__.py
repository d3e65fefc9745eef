import pickle
from pathlib import Path

from skot._storage import FORMAT
from skot.metrics import transported_source_score
from tests.stored import behaviour, examples

objects = {name: (stored, behaviour(stored)) for name, stored in examples().items()}
with (Path(__file__).parent / f"format_{FORMAT}.pickle").open("xb") as file:
    pickle.dump((objects, transported_source_score), file, protocol=5)
