// The stream of scenes. It is closed while the page is hidden, so that the crawl can stop.

const RETRY_MS = 1000;
const SILENCE_MS = 10000; // the server speaks every three seconds

export function follow(onScene, onOutage) {
  let stream;
  let timer;

  function close() {
    stream?.close();
    clearTimeout(timer);
  }

  function lose(cause) {
    close();
    onOutage(cause);
    timer = setTimeout(open, RETRY_MS);
  }

  function expectMore() {
    clearTimeout(timer);
    timer = setTimeout(() => lose("the peer that serves this map has gone quiet"), SILENCE_MS);
  }

  function open() {
    close();
    if (document.hidden) return;
    let told;
    stream = new EventSource("v1/map");
    stream.addEventListener("alive", expectMore);
    stream.addEventListener("error", () => lose(told ?? "the peer that serves this map is gone"));
    stream.addEventListener("message", ({ data }) => {
      expectMore();
      const scene = JSON.parse(data);
      told = scene.error;
      if (told) onOutage(told);
      else onScene(scene);
    });
    expectMore();
  }

  document.addEventListener("visibilitychange", open);
  open();
}
