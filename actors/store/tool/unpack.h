// Makes a staged image ready to boot, whether a registry or an archive brought it.
#pragma once

#include "actors/store/layout/stage.h"

// Reads the manifest and its config, which must be staged, and checks the platform.
bool unpack_read(const stage_t *stage, const oci_blob_t *manifest, const char *platform,
                 image_t *image, err_t *err);
// Checks that all that it boots from is staged, and for a plain image flattens the layers.
bool unpack_finish(const stage_t *stage, image_t *image, err_t *err);
// Reads a staged blob of at most OCI_DOCUMENT_MAX bytes.
bool unpack_document(const stage_t *stage, const oci_blob_t *blob, buf_t *bytes, err_t *err);
