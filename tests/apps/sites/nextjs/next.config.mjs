export default {
  turbopack: { root: import.meta.dirname },
  // Every run starts from the build, not from the pages that the last run edited.
  experimental: { isrFlushToDisk: false },
};
