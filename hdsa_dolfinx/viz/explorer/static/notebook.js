// Points a notebook's frame at the explorer. Where jupyter-server-proxy is installed the page
// comes through Jupyter's own port, which may be the only one that is open.
async function (frameId, port, directUrl, proxyKey) {
  const config = document.getElementById("jupyter-config-data");
  let url = directUrl;
  if (config) {
    const proxied = `${JSON.parse(config.textContent).baseUrl}proxy/${port}/`;
    // The server refuses Jupyter's host name and origin until it has been told them.
    const query = new URLSearchParams({ key: proxyKey, origin: location.origin });
    const reply = await fetch(`${proxied}proxy?${query}`).catch(() => null);
    if (reply && reply.status !== 404) url = `${proxied}index.html${new URL(directUrl).search}`;
  }
  // Jupyter may attach the output to the page only when it scrolls into view.
  const timer = setInterval(() => {
    const frame = document.getElementById(frameId);
    if (!frame) return;
    clearInterval(timer);
    frame.src = url;
  }, 50);
}
