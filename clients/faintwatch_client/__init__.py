"""Send samples to a Faintwatch server, and receive its alarms. Needs only NumPy, pyzmq and msgpack."""

from faintwatch_client.control import Control, ControlError
from faintwatch_client.sensor import Sensor
from faintwatch_client.subscriber import Subscriber

__all__ = ["Control", "ControlError", "Sensor", "Subscriber"]
