"""The REST front. An `APIRouter` at the top level of any module in `routes` is served."""
