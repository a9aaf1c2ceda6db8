// Points a notebook's frame at the explorer. Where jupyter-server-proxy is installed the page
// comes through Jupyter's own port, which may be the only one that is open.
async function (frameId, port, directUrl) {
  const config = document.getElementById("jupyter-config-data");
  let url = directUrl;
  if (config) {
    const proxied = `${JSON.parse(config.textContent).baseUrl}proxy/${port}/index.html`;
    const reply = await fetch(proxied).catch(() => null);
    if (reply && reply.status !== 404) url = proxied;
  }
  // Jupyter may attach the output to the page only when it scrolls into view.
  const timer = setInterval(() => {
    const frame = document.getElementById(frameId);
    if (!frame) return;
    clearInterval(timer);
    frame.src = url;
  }, 50);
}
