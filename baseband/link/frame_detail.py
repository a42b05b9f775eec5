from baseband.link.scoring import FrameDetail as FrameDetail  # SHIM
