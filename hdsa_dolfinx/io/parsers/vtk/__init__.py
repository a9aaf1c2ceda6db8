"""The formats of VTK and ParaView, and VTK's cells, which the other formats share."""
