configure_file(shed-build-base ${PROJECT_BINARY_DIR}/bin/shed-build-base COPYONLY)
