# docker build --target cpu|gpu|openrecon -t slantrt .
# For an RTX card, add --build-arg GPU=rtx to the gpu target.

# The full image has the C compiler that the CPU kernels need.
FROM python:3.11.11-bookworm AS wheel
RUN --mount=type=bind,target=/src,rw pip wheel --no-deps --wheel-dir /wheels /src

FROM python:3.11.11-slim-bookworm AS base
ENV PIP_NO_CACHE_DIR=1 SLANTRT_CACHE=/cache
RUN --mount=type=bind,target=/src --mount=type=bind,from=wheel,source=/wheels,target=/wheels \
    pip install -r /src/docker/cpu.txt /wheels/*.whl \
    && useradd --uid 1000 --create-home slantrt \
    && install -d -m 1777 /cache /INPUTS /OUTPUTS
ENTRYPOINT ["slantrt"]
CMD ["batch", "/INPUTS", "-o", "/OUTPUTS", "--layout", "slant"]

FROM base AS gpu
ARG GPU=gpu
RUN --mount=type=bind,target=/src pip install -r /src/docker/${GPU}.txt
ENV NVIDIA_VISIBLE_DEVICES=all NVIDIA_DRIVER_CAPABILITIES=compute,utility
USER slantrt

FROM base AS openrecon
RUN --mount=type=bind,target=/src pip install -r /src/docker/openrecon.txt
ENV NVIDIA_VISIBLE_DEVICES=all NVIDIA_DRIVER_CAPABILITIES=compute,utility
# The output of: base64 -w0 docker/openrecon.json
LABEL com.siemens-healthineers.magneticresonance.openrecon.metadata:1.1.0="ewogICJnZW5lcmFsIjogewogICAgImlkIjogInNsYW50cnQiLAogICAgIm5hbWUiOiB7ImVuIjogInNsYW50cnQifSwKICAgICJ2ZXJzaW9uIjogIjEuMC4wIiwKICAgICJ2ZW5kb3IiOiAic2xhbnRydCIsCiAgICAiaW5mb3JtYXRpb24iOiB7ImVuIjogIkxhYmVscyAxMzIgYnJhaW4gcmVnaW9ucyBpbiBhIFQxLXdlaWdodGVkIHNjYW4ifSwKICAgICJyZWd1bGF0b3J5X2luZm9ybWF0aW9uIjogewogICAgICAiZGV2aWNlX3RyYWRlX25hbWUiOiAic2xhbnRydCIsCiAgICAgICJwcm9kdWN0aW9uX2lkZW50aWZpZXIiOiAiMS4wLjAiLAogICAgICAibWFudWZhY3R1cmVyX2FkZHJlc3MiOiAibm9uZSIsCiAgICAgICJtYWRlX2luIjogIm5vbmUiLAogICAgICAibWFudWZhY3R1cmVfZGF0ZSI6ICIyMDI2LzEyLzIwIiwKICAgICAgIm1hdGVyaWFsX251bWJlciI6ICJzbGFudHJ0XzEuMC4wIiwKICAgICAgImd0aW4iOiAiMDAwMDAwMDAwMDAwMDAiLAogICAgICAidWRpIjogIigwMSkwMDAwMDAwMDAwMDAwMCIsCiAgICAgICJzYWZldHlfYWR2aWNlcyI6ICJGb3Igbm9uLWNvbW1lcmNpYWwgcmVzZWFyY2guIE5vdCBhIG1lZGljYWwgZGV2aWNlLiIsCiAgICAgICJzcGVjaWFsX29wZXJhdGluZ19pbnN0cnVjdGlvbnMiOiAiIiwKICAgICAgImFkZGl0aW9uYWxfcmVsZXZhbnRfaW5mb3JtYXRpb24iOiAiIgogICAgfQogIH0sCiAgInJlY29uc3RydWN0aW9uIjogewogICAgInRyYW5zZmVyX3Byb3RvY29sIjogeyJwcm90b2NvbCI6ICJJU01STVJEIiwgInZlcnNpb24iOiAiMS40LjEifSwKICAgICJwb3J0IjogOTAwMiwKICAgICJlbWl0dGVyIjogImltYWdlIiwKICAgICJpbmplY3RvciI6ICJpbWFnZSIsCiAgICAiY2FuX3Byb2Nlc3NfYWRqdXN0bWVudF9kYXRhIjogZmFsc2UsCiAgICAiY2FuX3VzZV9ncHUiOiB0cnVlLAogICAgIm1pbl9jb3VudF9yZXF1aXJlZF9ncHVzIjogMCwKICAgICJtaW5fcmVxdWlyZWRfZ3B1X21lbW9yeSI6IDIwNDgsCiAgICAibWluX3JlcXVpcmVkX21lbW9yeSI6IDQwOTYsCiAgICAibWluX2NvdW50X3JlcXVpcmVkX2NwdV9jb3JlcyI6IDIsCiAgICAiY29udGVudF9xdWFsaWZpY2F0aW9uX3R5cGUiOiAiUkVTRUFSQ0giCiAgfSwKICAicGFyYW1ldGVycyI6IFtdCn0K"
USER slantrt
EXPOSE 9002
ENTRYPOINT []
# The console reaches the container from outside it, so loopback would not do.
CMD ["slantrt", "serve", "--host", "0.0.0.0", "--port", "9002"]

FROM base AS cpu
USER slantrt
