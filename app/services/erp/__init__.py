"""ERP use cases: simulate commands, run them, extract events and pull orders."""

from app.services.erp.extractions import ERP_EXTRACTION
from app.services.erp.pulls import ERP_PULL
from app.services.erp.runs import ERP_RUN
from app.services.erp.sap import SAP_EXPORT
from app.services.erp.simulations import ERP_SIMULATION

__all__ = ["ERP_EXTRACTION", "ERP_PULL", "ERP_RUN", "ERP_SIMULATION", "SAP_EXPORT"]
