# Needs no base image, and so no registry. `scripts/compose build` lays out the context: the four programs,
# a shell for the health checks, and the libraries that they load.
FROM scratch
COPY --chown=167:167 data /var/lib/spirula
COPY root /
# docs/performance.md gives the reasons.
ENV GLIBC_TUNABLES=glibc.cpu.x86_rep_movsb_threshold=0x7fffffff MIMALLOC_PURGE_DELAY=20
USER 167:167
CMD ["spirula", "--help"]
