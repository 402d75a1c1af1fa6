"""What an MQTT message can report from a shop's floor."""

from app.jobshop.snapshot import JobLocation, ShopMachineStatus, VehicleStatus
from app.services.shop_floor import record_reports
from app.services.targets import Target

MACHINE_STATUS = Target("machine_status", ShopMachineStatus, record_reports, bare="status")
VEHICLE_STATUS = Target("vehicle_status", VehicleStatus, record_reports, bare="status")
JOB_LOCATION = Target("job_location", JobLocation, record_reports, bare="job")
