import pickle
import sys

import gymnasium as gym
import numpy as np
import pytest

import ett_gym  # noqa: F401


def played(env_id, mode, steps=30):
    env = gym.make(env_id, render_mode=mode)
    env.reset(seed=0)
    return env, [env.step(k % 2)[4] for k in range(steps)]


@pytest.mark.parametrize("env_id", ["ETT/Scalar-v0", "ETT/Reactor-v0"])
def test_frames_move_and_survive_a_pickle(env_id):
    env, _ = played(env_id, "rgb_array")
    frame = env.render()
    assert (frame.shape, frame.dtype) == ((480, 800, 3), np.uint8)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(env)).render(), frame)
    env.step(1)
    assert (env.render() != frame).any()


def test_text_shows_each_packet():
    env, infos = played("ETT/Bursty-v0", "ansi")
    strip = "".join("o" if i["received"] else "x" if i["transmitted"] else "." for i in infos)
    assert set(strip) == set("ox.")
    assert f"packets   {strip}\n" in env.render()
    assert f"k = 31   |x| = {infos[-1]['squared_norm'] ** 0.5:.4g}" in env.render()
    env.reset()
    assert env.render().startswith("k = 1 ")


def test_a_vector_environment_renders_each_episode():
    envs = gym.make_vec("ETT/Scalar-v0", 2, render_mode="ansi")
    envs.reset(seed=0)
    envs.step([0, 1])
    envs.reset(options={"reset_mask": np.array([True, False])})
    assert [frame[:5] for frame in envs.render()] == ["k = 1", "k = 2"]


def test_record_video_writes_a_film(tmp_path):
    import moviepy

    env = gym.make("ETT/Planar-v0", render_mode="rgb_array", max_episode_steps=9)
    env = gym.wrappers.RecordVideo(env, str(tmp_path / "films"))
    env.reset(seed=0)
    for _ in range(9):
        env.step(1)
    env.close()
    with moviepy.VideoFileClip(str(next(tmp_path.rglob("*.mp4")))) as film:
        assert film.size == [800, 480]
        assert film.duration == pytest.approx(0.5, abs=0.051)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems always report a screen")
def test_human_without_a_screen_says_what_to_use(monkeypatch):
    for name in ("DISPLAY", "WAYLAND_DISPLAY"):
        monkeypatch.delenv(name, raising=False)
    with pytest.raises(RuntimeError, match=r"rgb_array.*ansi"):
        gym.make("ETT/Scalar-v0", render_mode="human")


def test_human_without_an_interactive_backend_says_the_same(monkeypatch):
    import matplotlib

    matplotlib.use("agg")
    monkeypatch.setenv("WAYLAND_DISPLAY", "none")
    with pytest.raises(RuntimeError, match=r"rgb_array.*ansi"):
        gym.make("ETT/Scalar-v0", render_mode="human").reset()
