"""What `lsqx.plot` draws. Matplotlib is imported only when a picture is asked for."""
