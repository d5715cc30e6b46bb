"""Send samples to a Faintwatch server, and receive its alarms. Needs only NumPy, pyzmq and msgpack."""

from faintwatch_client.sensor import Sensor
from faintwatch_client.subscriber import Subscriber

__all__ = ["Sensor", "Subscriber"]
