"""A check for your own CI, with no hardware: the link must stay under a BER.

Check the upper end of the BER's interval. Also check for lost frames, which the BER leaves out.
"""

import baseband as bb


def test_every_user_is_under_one_error_in_a_thousand():
    scenario = bb.load_scenario("pluto-1x2", {"channel.snr_db": 20})
    for user in bb.run_link(scenario, frames=10).users:
        print(f"user {user.user}: BER {user.ber:.1e}, and at most {user.ber_high:.1e}")
        assert user.frames_lost == 0
        assert user.ber_high < 1e-3


if __name__ == "__main__":
    test_every_user_is_under_one_error_in_a_thousand()
