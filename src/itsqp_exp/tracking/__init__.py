"""Shows result files in MLflow. The files are the truth, and a store can be rebuilt from them."""

import os

# Before MLflow is imported anywhere; the UI's process inherits it.
os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
