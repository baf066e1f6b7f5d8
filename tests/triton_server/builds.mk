# NVIDIA's own tritonserver, from nvidia-pytriton. That package pins NumPy 1, so it gets an
# environment of its own, with no dependencies, which borrows vipfast and NumPy from $(VENV).
.PHONY: triton-server test-triton-server

SERVER_VENV ?= $(abspath build/triton-server)

test-triton-server: triton-server
	VIPFAST_TRITON_SERVER=$(SERVER_VENV) $(BIN)/pytest tests/triton_server/server_cases.py

triton-server: install $(SERVER_VENV)/installed

$(SERVER_VENV)/installed:
	$(PYTHON) -m venv $(SERVER_VENV)
	$(SERVER_VENV)/bin/pip install --quiet --no-deps nvidia-pytriton==0.7.0
	cd $(SERVER_VENV) && ln -sfn lib/python*/site-packages/pytriton/tritonserver server
	version=$$($(PYTHON) -c 'import sysconfig; print(sysconfig.get_python_version())') && \
		cp $(SERVER_VENV)/server/python_backend_stubs/$$version/* $(SERVER_VENV)/server/backends/python && \
		echo "import site; site.addsitedir('$(abspath $(VENV))/lib/python$$version/site-packages')" \
			> $(SERVER_VENV)/lib/python$$version/site-packages/borrowed.pth
	touch $@
