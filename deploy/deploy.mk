# The Makefile includes this. The image targets need root, buildah and debootstrap, and pull no image.
IMAGE_WORK ?= /var/tmp/fieldbridge-image
SUITE ?= bookworm
comma := ,
BUILDAH = buildah --root $(IMAGE_WORK)/storage --runroot $(IMAGE_WORK)/run --storage-driver vfs

.PHONY: image image-test image-clean install-test screenshot

image: $(IMAGE_WORK)/base
	$(BUILDAH) build --isolation chroot --pull=never --format docker --build-arg BASE=localhost/fieldbridge-base \
		$(if $(PIP_CERT),--secret id=ca$(comma)src=$(PIP_CERT)) --file deploy/Containerfile --tag fieldbridge .
	$(BUILDAH) rmi --prune >/dev/null

$(IMAGE_WORK)/base:
	mkdir -p $(IMAGE_WORK)
	rm -rf $(IMAGE_WORK)/rootfs
	debootstrap --variant=minbase $(SUITE) $(IMAGE_WORK)/rootfs $(MIRROR) >$(IMAGE_WORK)/debootstrap.log
	rm $(IMAGE_WORK)/rootfs/var/cache/apt/archives/*.deb
	container=$$($(BUILDAH) from scratch) && $(BUILDAH) add --quiet $$container $(IMAGE_WORK)/rootfs / \
		&& $(BUILDAH) commit --quiet --rm $$container fieldbridge-base
	rm -rf $(IMAGE_WORK)/rootfs
	touch $@

image-test: install image
	BUILDAH="$(BUILDAH)" $(BIN)/pytest -q tests/deploy/check_image.py

image-clean:
	rm -rf $(IMAGE_WORK)

# From what is committed, by a local git URL. `make test` does the same from a wheel.
install-test: install
	$(BIN)/pytest -q tests/deploy/check_git_install.py

screenshot: install
	$(BIN)/python -m tests.northbound.web.screenshot docs/images/web.png
